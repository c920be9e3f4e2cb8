"""What people read: plots, the methods paragraph, and the pages that hold them."""
