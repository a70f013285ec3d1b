"""How the summary names the values of a study with several experiments."""

CENTRE, SPREAD = ".centre", ".spread"


def own_name(name: str, experiment: str) -> str:
    """Of a parameter's value, or of an output, in one experiment."""
    return f"{name}[{experiment}]"
