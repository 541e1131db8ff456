from dvq.api.model import Model

__all__ = ["Model"]
