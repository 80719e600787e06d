"""What to say when a script asks for one of python-control's names that we do not have."""

from types import ModuleType

_RENAMED = {
    "TransferFunction": "tf",
    "acker": "place",
    "balanced_reduction": "balred",
    "bode": "bode_plot",
    "freqresp": "frequency_response",
    "hankel_singular_values": "hsvd",
    "minimal_realization": "minreal",
    "nyquist": "plot_nyquist",
    "nyquist_plot": "plot_nyquist",
    "pole_zero_plot": "plot_poles",
    "pzmap": "plot_poles",
    "sample_system": "c2d",
    "singular_values_plot": "plot_singular_values",
    "system_norm": "norm",
    "tf2ss": "tf",
    "time_response_plot": "plot_responses",
}


def no_such_name(name: str) -> AttributeError:
    """The error for ``mltisys.name``."""
    message = f"module 'mltisys' has no attribute {name!r}"
    if name in _RENAMED:
        return AttributeError(f"{message}; for python-control's {name}, use mlti.{_RENAMED[name]}")
    if name.startswith("_"):
        return AttributeError(message)
    import control

    if isinstance(getattr(control, name, control), ModuleType):
        return AttributeError(message)
    return AttributeError(
        f"{message}: that stays python-control's. Use control.{name}, and hand it a system with "
        "sys.to_control(), after balred if it is large; its linear systems are accepted here"
    )
