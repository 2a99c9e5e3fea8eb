"""An average of posterior samples of a CP model."""
