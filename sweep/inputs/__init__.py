"""What users give, checked: values, axes, distributions, formulas and data files."""
