"""How a trial unfolds: its patients, their arms and enrolment, and what each analysis sees."""
