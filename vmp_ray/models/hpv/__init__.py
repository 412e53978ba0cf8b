"""HPV prevalence and cervical cancer."""
