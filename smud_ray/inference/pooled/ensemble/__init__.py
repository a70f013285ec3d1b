"""`pooled` for more parameters than a stencil can afford. docs/fields.md has the equations."""
