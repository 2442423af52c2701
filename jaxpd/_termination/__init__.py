"""Residuals, gap, certificates and status: the judge of every point."""
