"""All that risk-set models share, from columns to curves. Closed-form Jacobians are tested against autodiff."""
