"""Tables, figures and reference text, made from results and declarations."""
