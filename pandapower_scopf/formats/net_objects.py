"""Check that the JSON of a saved net names only objects that pandapower itself writes.

pandapower saves an object as {"_module": ..., "_class": ..., "_object": ...}. To restore it, pandapower imports that
module, which runs the module's code. So the text is first parsed here, as plain data.
"""

from __future__ import annotations

import importlib
import json
import re
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd
from pandapower.io_utils import JSONSerializableClass

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import quoted

SIGNATURE = frozenset({"_module", "_class", "_object"})
# Controllers, characteristics, data sources, output writers and protection devices.
PANDAPOWER_MODULES = re.compile(
    r"pandapower\.(control|timeseries|protection\.(protection_devices|basic_protection_device))(\.[A-Za-z]\w*)*"
)
SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True)
class Form:
    """How pandapower writes one kind of object."""

    content_types: tuple[type, ...]  # of its "_object"
    extra_keys: tuple[str, ...] = ()  # the decoder passes these on as arguments
    text_is_json: bool = False


AXIS_KEYS = ("index_name", "index_names", "column_name", "column_names", "is_multiindex", "is_multicolumn")
NET = Form((dict, str), text_is_json=True)
TABLE = Form((str,), ("orient", "dtype", "typ", *AXIS_KEYS), text_is_json=True)
GEO_TABLE = Form((str,), ("dtype", "crs", "columns"), text_is_json=True)
INSTANCE = Form((str, dict), text_is_json=True)
SEQUENCE = Form((list,), ("dtype",))
SCALAR = Form((int, float, str), ("dtype",))
MAPPING = Form((dict,))
FORMS = {
    ("pandapower.auxiliary", "pandapowerNet"): NET,
    ("pandas.core.frame", "DataFrame"): TABLE,
    ("pandas.core.series", "Series"): TABLE,
    ("pandas", "DataFrame"): TABLE,
    ("pandas", "Series"): TABLE,
    ("geopandas.geodataframe", "GeoDataFrame"): GEO_TABLE,
    ("numpy", "array"): SEQUENCE,
    ("builtins", "tuple"): SEQUENCE,
    ("builtins", "set"): SEQUENCE,
    ("builtins", "frozenset"): SEQUENCE,
    ("builtins", "complex"): SCALAR,
    ("numpy", "bool"): SCALAR,
    ("numpy", "bool_"): SCALAR,
    ("networkx", "MultiGraph"): MAPPING,
    ("shapely", "Point"): MAPPING,
    ("shapely", "LineString"): MAPPING,
    ("shapely", "Polygon"): MAPPING,
}


class ForeignContent(InputError):
    """The file holds something that pandapower does not write. The message names it."""


def check_json(text: str) -> None:
    """Raise `ForeignContent` if pandapower, decoding this text, would meet an object that it does not write itself.

    Text that is no JSON passes, but is checked up to its first fault, since the decoder acts on it up to there.
    """
    if "{" not in text:
        return
    try:
        json.loads(text, object_hook=_check_mapping)
    except json.JSONDecodeError:
        return


def _check_mapping(mapping: dict[str, Any]) -> dict[str, Any] | Form:
    """Check one {...}, whose inner ones are checked already. An object is replaced by its form."""
    _check_characters("".join(mapping))
    if "_module" not in mapping or "_class" not in mapping:
        _check_texts(list(mapping.values()))
        return mapping
    name = quoted(f"{mapping['_module']}.{mapping['_class']}")
    form = _find_form(mapping["_module"], mapping["_class"])
    if form is None:
        raise ForeignContent(f"the Python object {name}")
    if unknown := mapping.keys() - SIGNATURE - set(form.extra_keys):
        raise ForeignContent(f"a {name} with the argument {quoted(min(unknown))}")
    content: Any = mapping.get("_object")
    if not isinstance(content, form.content_types):
        raise ForeignContent(f"a {name} without its usual content")
    if form.text_is_json and isinstance(content, str):
        _check_inner_json(name, content)
    else:
        _check_texts(content)
    # The decoder looks at an array's members twice, and would take a Series with the index "_module" for an object.
    if mapping["_class"] == "array" and any(member is TABLE for member in mapping["_object"]):
        raise ForeignContent("an array of tables")
    return form


def _check_texts(value: Any) -> None:
    """Check the JSON within a string, or within the strings of a list."""
    if isinstance(value, str):
        check_json(value)
    elif isinstance(value, list):
        for member in value:
            _check_texts(member)


def _check_inner_json(name: str, text: str) -> None:
    """Demand strict JSON. pandas would forgive some faults, and pandapower would take other text for a file's path."""
    _check_characters(text)
    try:
        content = json.loads(text, object_hook=_check_mapping)
    except json.JSONDecodeError:
        content = None
    if not isinstance(content, dict) and content is not NET:
        raise ForeignContent(f"a {name} whose content is {quoted(text)}")


def _check_characters(text: str) -> None:
    # pandas' parser drops half of a surrogate pair, and so can read "_module" where Python's reads another key.
    if not text.isascii() and SURROGATE.search(text):
        raise ForeignContent("a key that is not valid Unicode")


def _find_form(module: Any, class_name: Any) -> Form | None:
    """Return how pandapower writes objects of this class, or None if it writes none."""
    if not isinstance(module, str) or not isinstance(class_name, str):
        return None
    if (module, class_name) in FORMS:
        return FORMS[module, class_name]
    if class_name == "method":  # which is restored as its bare name, without an import
        return SCALAR
    if module == "numpy" and _has_class(np, class_name, np.number):
        return SCALAR
    if module == "pandas" and _has_class(pd, class_name, pd.Index):
        return SEQUENCE
    if PANDAPOWER_MODULES.fullmatch(module):
        own_module = importlib.import_module(module)
        if _has_class(own_module, class_name, JSONSerializableClass):
            return INSTANCE
        if _has_class(own_module, class_name, Enum):
            return SCALAR
    return None


def _has_class(module: Any, name: str, base: type) -> bool:
    found = vars(module).get(name)  # getattr would import a lazy submodule
    return isinstance(found, type) and issubclass(found, base)
