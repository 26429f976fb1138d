"""Line entries in per unit, on the to bus's voltage, to which a transformer's values are referred."""

from typing import Any

from linecal.model.network import Network


def in_per_unit(entry: dict[str, Any], network: Network, line: str, base_mva: float) -> dict[str, Any]:
    """Keys are renamed with their units, so that no reader can take one unit for the other."""
    base_kv = network.bus[network.branch[line].to_end.bus].kv
    return _converted(entry, base_kv**2 / base_mva) | {"base_mva": base_mva, "base_kv": base_kv}


def _converted(entry: dict[str, Any], base_ohm: float) -> dict[str, Any]:
    scales = {"ohm": 1 / base_ohm, "us": base_ohm * 1e-6}
    converted = {}
    for key, value in entry.items():
        stem, _, suffix = key.rpartition("_")
        if suffix in scales:
            converted[f"{stem}_pu"] = _scaled(value, scales[suffix])
        else:
            converted[key] = _converted(value, base_ohm) if suffix == "matrices" and value else value
    return converted


def _scaled(quantity: Any, scale: float) -> Any:
    if isinstance(quantity, list):
        return [_scaled(each, scale) for each in quantity]
    return quantity and quantity | {"value": quantity["value"] * scale, "sigma": quantity["sigma"] * scale}
