"""The bench file's schema, and example bench and kit files."""

__all__: list[str] = []
