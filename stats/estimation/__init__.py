"""How large is the effect? Mergeable moments, and the estimates and errors that follow from them."""
