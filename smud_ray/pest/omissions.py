"""What a control file says that its study does not."""

from collections.abc import Collection, Iterator

from smud_ray.pest.control import Control

_CARRIED = ("parameter data", "observation data", "model ", "control data keyword")
_LISTED_APART = ("observation groups", "prior information")
_SECTIONS = {
    "control data": "PEST's own solver: its mode, iterations, lambdas and limits on a change",
    "parameter groups": "how PEST takes derivatives",
    "regularization": "the priors take its place",
}
# Other options only steer a solver of PEST++. These change the problem, or the model's files.
_OPTIONS = {
    "fill_tpl_zeros": "fields are filled with spaces",
    "tpl_force_decimal": "a number may be written with an exponent",
    "tie_by_group": "each parameter is estimated by itself",
    "enforce_tied_bounds": "only the parent's bounds hold",
    "obscov": "σ comes from the weights",
    "parcov": "the priors come from the bounds. Give a matrix file as --prior",
    "forecasts": "every observation with no weight is predicted",
    "predictions": "every observation with no weight is predicted",
}
_COLUMNS = ("upper_bound", "lower_bound", "less_than", "greater_than", "cycle")


def omissions(control: Control, used: Collection[str]) -> Iterator[tuple[str, list[str]]]:
    """Each finding, with the names that it concerns. `used` are the options that were taken."""
    sections, observations = control.sections, control.observations.values()
    for title in sections.lines:
        if not title.startswith(_CARRIED + _LISTED_APART):
            reason = _SECTIONS.get(title.removesuffix(" external"))
            yield f"the section * {title}" + f" ({reason})" * bool(reason), []
    equations = [line.words[0] for line in sections.lines.get("prior information", [])]
    equations += [row.text("pilbl") for row in sections.external("prior information", {})]
    groups = [line.words for line in sections.lines.get("observation groups", [])]
    commands = control.commands[len(commands_of_a_run(control)) :]
    options = [key for key in sections.options if key not in used]
    listed = {
        "prior information, so the priors stand alone": [n for n in equations if n != "&"],
        "the covariance or target of observation groups, whose σ comes from their weights": [
            f"{words[0]} ({' '.join(words[1:])})" for words in groups if words[1:]
        ],
        "the balancing of weights in groups for regularisation, which keep the stated ones": list(
            dict.fromkeys(each.group for each in observations if each.group.startswith("regul"))
        ),
        "commands for derivatives": [line.text for line in commands],
        "columns of the observations": [
            key for key in _COLUMNS if any(key in each.row.cells for each in observations)
        ],
        "options of PEST++": [key for key in options if key not in _OPTIONS],
    }
    yield from ((finding, names) for finding, names in listed.items() if names)
    for key in (key for key in options if key in _OPTIONS):
        yield f"the option {key} = {sections.options[key].text}: {_OPTIONS[key]}", []


def commands_of_a_run(control: Control) -> list[str]:
    """PEST++ runs them all in turn, unless DERCOM gives parameters commands of their own."""
    own = any(each.row.number("dercom", 1) > 1 for each in control.parameters.values())
    return [line.text for line in control.commands[: 1 if own else None]]
