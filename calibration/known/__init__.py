"""What is known before the fit: the kit, the readings and any priors, gathered into one `Problem`."""
