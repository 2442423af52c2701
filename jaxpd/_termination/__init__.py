"""Residuals, gap, certificates and status: the only judge of an answer."""
