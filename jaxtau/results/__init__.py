"""What every result shares: labelled data, saving, loading, reports and parts of plots."""
