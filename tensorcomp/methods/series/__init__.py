"""Methods for series: an autoregression, a regression on the other series, and interpolation."""
