"""An orthogonal score whose nuisance functions are learned on the other folds (Chernozhukov et al. 2018).

`out_of_fold` trains a pure learner, and `estimator` is the pure form. `front` is the route from a frame: `folds` and
`training` give it the predictions, which `leaks` and `orthogonality` check. `designs` holds the simulations.
"""
