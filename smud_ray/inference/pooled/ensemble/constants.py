"""The constants that trade runs for accuracy. docs/fields.md has their sensitivity."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EnsembleConstants:
    """
    Attributes:
        directions: Those of the stencil. With no more parameters, it would have one for each.
        items: A field with more is linearised by ensemble anyway, as no wave could explore it.
        members: The fewest. The ends of their 90% intervals err by 6% of the width.
        step: Of the stencil, in prior deviations along each direction.
        moved: The stencil is run again once the centre has moved so many prior deviations.
        left: A step is small if it moves each parameter by less than this share of its deviation.
        trust: Along each direction, the stencil weighs as much as so many of the members' moves.
        pilots: So many members check a later window's step before all are run.
        stencils, centre_rounds, member_rounds: The most of each in one window.
    """

    directions: int = 200
    items: int = 30
    members: int = 100
    step: float = 0.3
    moved: float = 0.5
    left: float = 1 / 3
    trust: float = 0.5
    pilots: int = 10
    stencils: int = 4
    centre_rounds: int = 5
    member_rounds: int = 8


ENSEMBLE = EnsembleConstants()
