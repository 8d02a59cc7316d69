"""All that risk-set models share, from columns to curves.

Reading a frame:
    follow_up, causes, spells    times, events, late entry, strata and causes
    risk_model, varying          the terms of a relative risk, and effects that change with time
    failure_models               the formulas and rows of the models for unknown causes
    data                         what the arrays of a fit must offer to the rest of this folder

Ties:
    ties                         Breslow's and Efron's rules, and the rule that events precede censorings

Curves with no model:
    product_limit                the Kaplan-Meier step, which every such curve takes
    timeline, group_curves       the two layouts of risk sets that feed it
    first_events, unit_paths     cumulative incidence, and the variance of a whole curve
    at_risk                      numbers at risk on NumPy, for tables and warnings

Proportional hazards:
    partial_likelihood, changing_risks         the Cox score and its derivatives
    fitted_hazard, hazard_fit, strata          the baseline hazard, and curves for a profile
    linear_predictors, no_terms                β'x for each row; and a model that has no β
    standardised, standardising                curves averaged over the rows, and their data
    proportionality, time_trend, time_scales   the test of proportional hazards
"""
