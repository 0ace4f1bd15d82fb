from jaxvam.errors import DataError

__all__ = ["DataError"]
