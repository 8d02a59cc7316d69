"""Closed-population capture-recapture, with a covariate that is measured with error at each capture.

"The paper" in this folder is section 2 of the dissertation whose section 3 appeared as Xu, Ma and Wang, Scandinavian
Journal of Statistics 42. The notation follows it:

    J  the number of trapping occasions
    Y  how often an animal is caught: Binomial(J, H(α + βX + γ'Z)), where H is the logistic function
    W  the measurement X + N(0, σ²) that each capture gives; W̄ is an animal's mean
    Z  the covariates that have no error
    θ  (α, β, γ)
    N  the size of the population, of which only the animals with Y ≥ 1 are seen
"""
