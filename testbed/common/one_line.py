"""How a result prints: in one line, whatever arrays it holds."""


def one_line(result: object, *parts: str | bool | None) -> str:
    """`<Kind part, part>`, without the parts that are not text or are empty."""
    words = ", ".join(" ".join(part.split()) for part in parts if part and isinstance(part, str))
    return f"<{type(result).__name__} {words}>" if words else f"<{type(result).__name__}>"


def in_db(name: str, value_db: float | None, is_bound: bool = False) -> str | None:
    """`NMSE -30.2 dB`, or None for what was not measured."""
    return None if value_db is None else f"{name} {'below ' * is_bound}{value_db:z.1f} dB"
