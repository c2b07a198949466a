"""Whether a fit is to be kept, who is to blame if not, and what its user should know."""
