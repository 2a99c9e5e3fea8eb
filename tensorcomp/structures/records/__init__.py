"""Records: tables whose rows are samples of their columns, fitted by mixtures of Gaussians."""
