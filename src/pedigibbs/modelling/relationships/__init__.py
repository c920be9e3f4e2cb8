"""How each term's levels are related: by a pedigree, by markers, or by the user's matrix."""
