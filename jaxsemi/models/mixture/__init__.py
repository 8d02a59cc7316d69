"""Censored mixtures with known mixing probabilities q: kin-cohort and QTL studies (Wang, Garcia and Ma 2012).

A row belongs to one of p populations, with the chances q. A group is the rows that share one value of q.

    front, mixing, follow_up, genotypes   from a frame to a fit; and q from genetics
    estimators                            the pure estimator, which chooses among the next three
    regression, recursion, likelihood     methods for groups, for continuous q, and by EM
    augmenting                            what `augment` adds to a fit
    resampling                            the methods that draw one member of each family
    results, functionals, life_tables     what is reported from a fit
    strata                                fits by stratum, and their permutation test
    designs, simulation                   the papers' simulation designs, and their laws
    covariate_designs                     designs with covariates or late entry
    hazard_regression/                    `mixture_regression`: hazard ratios within each population
"""
