from dvq.storage.model import Model

__all__ = ["Model"]
