"""From runs, programs and scorers to one comparison of their stages."""
