"""Shows each class's constructor in the API reference, where it is generated from the fields."""

import importlib
import inspect

import griffe

from jaxpd._core.node import Node


class Signatures(griffe.Extension):
    def on_class_instance(self, *, cls, **_):
        kind = getattr(importlib.import_module(cls.module.path), cls.name, None)
        if cls.docstring is None or not (isinstance(kind, type) and issubclass(kind, Node)):
            return
        parameters = inspect.signature(kind).parameters.values()
        bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
        if bare:
            cls.docstring.value = f"`{cls.name}{inspect.Signature(bare)}`\n\n{cls.docstring.value}"
