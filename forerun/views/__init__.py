"""What a person looks at: summaries, figures, reports and the live page."""
