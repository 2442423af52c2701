"""Tuned ways to take the method's steps, one file each behind one protocol."""
