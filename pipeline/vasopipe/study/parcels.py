"""FreeSurfer's numbers for the cortical parcels of Desikan et al. (2006)."""

import difflib
from typing import Any

from vasopipe.study.schema import listed

_PARCELS = """
    bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus entorhinal fusiform
    inferiorparietal inferiortemporal isthmuscingulate lateraloccipital lateralorbitofrontal lingual
    medialorbitofrontal middletemporal parahippocampal paracentral parsopercularis parsorbitalis
    parstriangularis pericalcarine postcentral posteriorcingulate precentral precuneus
    rostralanteriorcingulate rostralmiddlefrontal superiorfrontal superiorparietal superiortemporal
    supramarginal frontalpole temporalpole transversetemporal insula
"""
_NUMBERS = {
    f"ctx-{side}-{name}": start + number
    for side, start in (("lh", 1001), ("rh", 2001))
    for number, name in enumerate(_PARCELS.split())
}


def label_numbers(labels: Any) -> list[Any]:
    """One or more labels, by number or by a name such as `ctx-lh-precentral`, as numbers."""
    for name in (x for x in listed(labels) if isinstance(x, str) and not x.isdecimal()):
        if name not in _NUMBERS:
            nearest = difflib.get_close_matches(name, _NUMBERS, 1, 0)[0]
            raise ValueError(f"{name} is not known. Give its number, or a name such as {nearest}")
    return [_NUMBERS.get(x, x) if isinstance(x, str) else x for x in listed(labels)]
