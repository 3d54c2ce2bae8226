"""Present results as HTML pages, Markdown and terminal text."""
