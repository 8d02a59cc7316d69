"""Regression on mismeasured covariates, with the help of instruments.

"The paper" in this folder is Xu, Ma and Wang, Scandinavian Journal of Statistics 42, with the equation numbers that it
has as section 3 of a dissertation. The model is its (3.1) and (3.2):

    E(Y | X, Z) = H(βX + γ'Z)   the outcome model, in the true covariate X and the error-free covariates Z
    W = X + U                   what is measured; the error U has the variance σ_U², or the covariance Σ_U
    X = m(S, Z; α) + ε          the first stage, in the instruments S, with E(ε | S, Z) = 0

Also, θ = (β, γ); the "index" η is the argument of H; r = W − m; v = var(ε | S, Z); and V = var(W | S, Z) = v + σ_U².
An array named `share` holds the case weights divided by their sum.
"""
