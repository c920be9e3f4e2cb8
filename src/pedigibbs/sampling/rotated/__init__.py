"""The `rotated` kernel: records are independent in K's eigenvectors (Thompson and Shaw 1990)."""
