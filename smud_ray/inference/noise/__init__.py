"""How readings scatter about the model's outputs, and how that is learned from the residuals.

A reading y of an output f is turned into a standard normal innovation in four steps:

1. its family (`families`) and its size (`growth`) give a residual z with variance 1;
2. correlation in time is filtered out (`correlation`);
3. so is what the sensors share (`factors`);
4. heavy tails are drawn in (`tails`).

`model` holds the settings of the steps, `likelihood` chains them, and `learning` chooses them.
Readings run along the last axis of every array.
"""
