"""What people read: pages, charts and the text for a terminal."""
