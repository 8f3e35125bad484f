"""Tree ensembles: the layer, the cells that its splits cut, and its disjunctions."""
