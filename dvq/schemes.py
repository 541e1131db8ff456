"""Every scheme by its name, and what a model's settings name. Picture code loads only for pictures."""

from dvq import quantizers
from dvq.errors import InputError
from dvq.measures import Distortion
from dvq.quantizers.base import Quantizer, distortion_of
from dvq.quantizers.named import from_settings, from_spec, name_in, plain_kind
from dvq.storage.model import StoredModel, as_model


def parse_scheme(spec: str, k: int, states: int | None, pictures: bool) -> Quantizer:
    """The quantizer of a spec such as "product:parts=8". For pictures, it is always a `Scheme`."""
    if not pictures and (name := name_in(spec)) in quantizers.NAMES:
        return from_spec(plain_kind(name), spec, k, states)
    from dvq.pictures.schemes import picture_scheme

    return picture_scheme(spec, k, states)


def quantizer_of(model: StoredModel) -> Quantizer:
    """The quantizer that a model was designed for."""
    if model.layout is None and (name := model.settings["scheme"]) in quantizers.NAMES:
        return from_settings(plain_kind(name), model)
    from dvq.pictures.schemes import scheme_of

    return scheme_of(model)


def codes_vectors(model: StoredModel) -> bool:
    """Whether a model's blocks can be coded one by one, as plain vectors."""
    name = model.settings["scheme"]
    if model.layout is None:
        return name in quantizers.NAMES
    from dvq.pictures.schemes import is_block_by_block

    return is_block_by_block(name)


def vector_quantizer(model: StoredModel) -> Quantizer:
    """The quantizer of a model that codes vectors one by one."""
    quantizer = quantizer_of(as_model(model, "quantizer"))
    if not codes_vectors(model):
        raise InputError(f"this {quantizer.name} model codes whole pictures: use dvq.encode")
    return quantizer


def designed_for(model: StoredModel) -> Distortion | None:
    """The measure of a model's design; None if it holds a user's function, which is not stored."""
    try:
        return distortion_of(model)
    except InputError:
        return None


def design_measure(model: StoredModel) -> str:
    """The same, in words."""
    return str(designed_for(model) or " + ".join(each["name"] for each in model.settings["measure"]))
