"""Equations that several families share. Their closed-form Jacobians are tested against autodiff."""
