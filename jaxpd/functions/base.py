"""Where `_drivers/minimum_norm.py` looks for `Modified`."""

from jaxpd.functions.modified import Modified

__all__ = ["Modified"]
