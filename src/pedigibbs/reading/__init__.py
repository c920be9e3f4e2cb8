"""Reading: configs, tables, pedigrees, matrices and genotypes, as users save them."""
