"""The bench file's schema, the SCPI dialects, and example bench and kit files."""

__all__: list[str] = []
