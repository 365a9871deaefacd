"""Learned likelihoods: their noise laws, training, selection, and sampling under them."""
