"""From what the user asked for to a plan, which takes the entries through each stage of the pipeline."""
