"""Which of several models explains an observation best."""
