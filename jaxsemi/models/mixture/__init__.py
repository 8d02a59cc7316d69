"""Censored mixtures with known mixing probabilities q: kin-cohort and QTL studies (Wang, Garcia and Ma)."""
