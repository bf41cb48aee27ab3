"""All of `method=auto`: its prior, the fit that the prior steers, its fallback, and how the prior is trained."""
