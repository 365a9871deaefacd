"""The numbers that decide between stages, designs and verdicts, with their reasons.

None depends on the task. Constants of one algorithm's arithmetic stand beside that algorithm.
"""

# --- The budget's shares -------------------------------------------------------------------------

# Prior draws define the energies, and show an emulator every region once.
PRIOR_SHARE = 0.1
MOST_PRIOR_DRAWS = 100_000
# Of what is then left, for the paper's annealing: the only guide that plain ABC's first round has.
ANNEALING_SHARE = 0.2
# A round has the first share of what is left. The last has at least the second share of all, since
# it sets the emulator's scales and tests it.
ROUND_SHARE, LAST_ROUND = 0.3, 0.28
# Simulations from the posterior for the misfit check: 50 can show a 2% outlier.
CHECK_SHARE, FEWEST_CHECKS, MOST_CHECKS = 0.01, 50, 1_000
# Times that each of their θ is simulated, to tell an emulator's error from the simulator's noise.
CHECK_REPEATS = 2
# The fewest rows that are kept back to recognise the simulator when a stored run is resumed.
SPARE_ROWS = 5
# A round goes in steps of so many rows, which is ten for each of 1,000 workers. By default a call
# of the simulator has at most 1 / CALLS of the budget, or so many rows: each is a chance to save.
STEP_ROWS, CALLS, SMALLEST_CALL = 10_000, 50, 100
# Of `max_time`: for the simulations, and for each training.
TIME_SHARE, TRAINING_TIME_SHARE = 0.9, 0.05
# From so many updates on, the compiled sweep saves more than the time that it takes to load.
COMPILED_UPDATES = 5_000_000
# A run that will take longer says so before it starts.
NOTICE_SECONDS = 60

# --- Memory --------------------------------------------------------------------------------------

# The table is thinned beyond these: 200 MB, or more rows than any fit can use.
TABLE_NUMBERS, TABLE_ROWS = 50_000_000, 400_000
# Of the annealing's rows, which come in many small steps.
ANNEALING_ROWS = 30_000
TRAINING_ROWS = 150_000

# --- The search ----------------------------------------------------------------------------------

# A step has this share of the budget, within these bounds, and so many rows for each parameter.
SEARCH_STEP, SMALLEST_SEARCH_STEP, LARGEST_SEARCH_STEP, SEARCH_STEP_EACH = 0.025, 50, 800, 10
# The share of its rows that a step keeps. Fewer would cool faster, and lose more faint modes.
KEPT_SHARE = 0.3
# The search ends when a step shrinks the logarithm of the volume by less than this, or when it has
# this share of the budget.
SEARCH_GAIN, SEARCH_SHARE = 0.5, 0.6
# An extension takes the search up again if the error is still over so many posterior sds.
SEARCH_AGAIN_ERROR = 0.75
# A simulation has exploded if a value is so many times as large as the observed ones.
WILD_SPREADS = 1e6

# --- Proposals -----------------------------------------------------------------------------------

# Of every round's draws. It bounds ABC's weights, and finds lost modes.
DEFENSIVE_SHARE = 0.05
# Of an emulator's proposal, from all the earlier ones: a faint mode that they held keeps its draws.
EARLIER_SHARE = 0.12
# Of a proposal for a smooth course, from a copy so many times as wide, where its directions show.
COURSE_SHARE, COURSE_WIDTH = 0.3, 3.0
# The likelihood's power in a proposal. ½ favours tails and small modes, and gives slopes room.
PROPOSAL_POWER = 0.5
# A draw is not simulated if the prior is by so many nats lower there than at any usual draw. Its
# likelihood would have to be 10^13 times theirs for it to count.
ABSURD_NATS = 30.0
# Of a proposal, from a wider copy of it.
WIDE_SHARE = 0.15
# ABC's proposal: its fit, that fit's geometric mean with the prior, and a copy three times as wide.
ABC_PROPOSAL = (0.45, 0.45, 0.1)
# Of ABC's usual sample size, while the weights only have to place a proposal; and the share and
# width of a broad kernel beside it, since a faint mode may have no draw in the narrow one yet.
ABC_PROPOSAL_SIZE, BROAD_SHARE, BROAD_WIDTH = 0.25, 0.15, 4.0
PROPOSAL_PARTICLES, FINAL_PARTICLES = 600, 2_000

# --- The emulator --------------------------------------------------------------------------------

# Members and steps at 1,000 rows. More steps overfit, and more members add little but time.
QUICK_MEMBERS, QUICK_STEPS = 2, 130
# The last training has six members, each on half of the rows.
FINAL_STEPS = 220
# Times as many for an emulator of prior draws alone, which has far more to learn.
WHOLE_PRIOR_STEPS = 4
# Rows beyond this radius from the latest round, in its sds, weigh less, and together at most this
# share: they only have to show that the posterior is not there.
FOCUS_RADIUS, FAR_WEIGHT, FAR_SHARE = 4.0, 0.3, 0.25
FEWEST_IN_FOCUS = 40
# A point is out of the focus if a proposal's log density there, or a log likelihood, is below the
# usual one by TAIL_NATS + TAIL_NATS_EACH × √parameters. A normal law has 0.01% of its mass there.
TAIL_NATS, TAIL_NATS_EACH = 5.0, 2.0
# An emulator holds where the simulations are about as dense as in the focus: down to this quantile
# of their density there, less these nats and √parameters. A result warns if more than the last
# share of its posterior lies beyond.
REACH_QUANTILE, REACH_NATS, MOST_BEYOND_REACH = 0.02, 2.0, 0.05
# Of the prior's spread: a proposal that is any narrower meets the rounding of float32.
NARROWEST_PROPOSAL = 1e-5
# Columns up to which a mixture, a covariance, and any emulator of them can be learned in time.
MOST_MIXED_COLUMNS, MOST_COUPLED_COLUMNS, MOST_EMULATED_COLUMNS = 12, 128, 1_024
# Values of a series up to which the autoregressive likelihood is tried. Its cost grows with them.
MOST_SERIES_VALUES = 5_000
# Values from which a smooth course is looked for, and so many for each parameter. Fewer are better
# learned one by one.
FEWEST_IN_A_COURSE, COURSE_VALUES_EACH = 64, 8
# A course stands for the data alone if other features would remove no more than the first share of
# any variance of θ, or for many values the second. Half of the first is the noise of that test.
COURSE_LOSS, LARGEST_COURSE_LOSS = 0.04, 0.12
# The density is cut where a simulation is this much less likely to succeed than is typical, as long
# as that costs no more than this mass.
EDGE_ODDS, EDGE_MASS = 0.3, 0.02
# With trials, the last round is at least so many whole sets, to check the product of likelihoods.
WHOLE_SETS = 24
# Earlier rounds divide the likelihood's power by trials^TRIAL_SPREAD, or more. Single trials show
# the likelihood's slope only over a spread well beyond the posterior's.
TRIAL_SPREAD = 0.4
# From so many trials on, a flaw adds up that is too faint to be seen in one.
MANY_TRIALS = 50
# One of many trials tells so little that its law hardly bends within the posterior, while the noise
# of the fit counts once for each. So the autoregressive weight decay grows with this power of them.
TRIAL_DECAY = 0.4

# --- The choice ----------------------------------------------------------------------------------

# Standard errors by which a model must beat one with more structure.
CLEAR_LEAD = 2.0
# Rows in a round before designs are compared. Of fewer, too few are held out to tell.
FEWEST_TO_COMPARE = 600
# The summed gain that a power below one must bring: a likelihood-ratio test at about 1%.
OVERCONFIDENCE_NATS = 3.0

# --- Misfits -------------------------------------------------------------------------------------

# The share of the values or trials that may be left out. Beyond it, the model itself is wrong.
MOST_LEFT_OUT = 0.2
# Times the misfit check's threshold that a value must pass for the rounds to aim without it: an
# early emulator is rough, and a needless choice costs a second training at the end.
EARLY_MARGIN = 1.1
# Nats by which a trial must be less likely than all simulations. Each nat divides the chance by e.
OUTLIER_NATS = 7.0
# The annealing against an emulator, which shows each statistic's energy: its particles, its sweeps,
# and the statistics up to which it runs. A trailing energy stands out after some 100 sweeps.
ENERGY_PARTICLES, ENERGY_SWEEPS, MOST_ENERGIES = 400, 150, 256

# --- Known noise ---------------------------------------------------------------------------------

# From this budget on, the annealing runs on the likelihood itself. It gets at most this share, and
# as many particles as leave it so many sweeps: three or four for each of 10 to 20 temperatures.
TEMPERED_BUDGET, TEMPERED_SHARE, TEMPERED_SWEEPS = 30_000, 0.7, 60
# Effective sizes of the exact weights: to place a proposal, to be the answer in the place of an
# emulator whose error is larger, and to be it with no emulator tried.
EXACT_TO_AIM, FEWEST_EXACT, EXACT_SIZE = 100, 150, 1_000
# Once this share of the rounds' draws is effective, further fits would only repeat the proposal.
EXACT_SETTLED = 0.3

# --- The verdict ---------------------------------------------------------------------------------

# A result warns if the standard error of a mean passes this many posterior sds, so that twice it
# passes half an sd; or if that of an sd passes this share of it.
MOST_ERROR, MOST_SD_ERROR = 0.25, 0.175
# The standard error over the members' spread. For halves of the rows it would be one, but they also
# share a little bias. Members that share most of their rows miss the noise of the table.
HALVES_FACTOR, SHARED_ROWS_FACTOR = 1.2, 1.8
# The log of a member's posterior over the ensemble's is clipped so many nats above its usual value.
# That follows a shift of over one sd, but not a false mode or a heavy tail of a single member.
MOST_LOG_RATIO = 4.0
# An emulator takes its own error for noise, so all members are a little too wide. That adds to the
# relative error of an sd this share of the relative error of its mean, and at least so much.
SHARED_WIDENING, LEAST_WIDENING = 0.5, 0.02
# A fitted density is about as exact as so many independent draws, so no error is much smaller than
# theirs, and no smaller precision can be asked for.
FITTED_DRAWS, SMALLEST_PRECISION = 5_000, 0.015
# With fewer rows, too few are held out for a check to fail, and no stated error can be trusted.
FEWEST_TO_JUDGE = 150
# More simulations have stopped helping if so many times as many left the error as large.
FRUITLESS_GROWTH = 3.0
# Nats that learned statistics may lose against other ones or the data: as
# much as 35% more sd in one parameter.
MOST_LOST = 0.3
# Sds by which a feature of real simulations may differ from the emulator's draws, beyond chance:
# for it to match the simulator, and for it to be of use without a warning.
PLAIN_MISMATCH, MOST_MISMATCH = 0.05, 0.4
# The share of an emulator's noise that may be its error: it widens a posterior by 5% or more.
MOST_UNEXPLAINED = 0.1
# The share of a variance that ABC's tolerance may add: about 20% in the sd.
MOST_EXCESS_VARIANCE = 0.3
# Weights are poor below this size; ABC's also below the second, if their tail index passes 0.7.
FEWEST_EFFECTIVE, HEAVY_TAIL_MATTERS_BELOW, MOST_PARETO_K = 100, 300, 0.7


def most_miss(f: int) -> float:
    """Return the nats by which an emulator of a known law may miss the exact log likelihoods.

    It is the sd of the log likelihood itself under a normal posterior of f parameters.
    """
    return (f / 2) ** 0.5


def tail_nats(f: int) -> float:
    return TAIL_NATS + TAIL_NATS_EACH * f**0.5
