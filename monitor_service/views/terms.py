"""What the page says under a heading that a newcomer would not know."""

TERMS = {
    "Record": "An event is one accepted jump, and a step one attempt. A shot is one short run from a fresh state.",
    "Sufficient depth": "The fewest steps in a shot that passed the tests.",
    "Temperature": "The inverse temperature that the record reads. A larger β is colder.",
    "Energy": "Measured at the end of each shot, or from the ledger: the starting energy plus the recorded heat.",
    "Forecast": "A range that holds about nine stops in ten.",
    "Checkpoint": "The latest evaluation of the rule, or the deciding one. A rung is a depth that is judged.",
    "Outer radius R_Λ": "The greatest distance that the record allows. It must come within the tolerance.",
    "Distance": "How far the two moments below are from their targets, in units of their spread. The inner radius "
    "is the least that the record allows.",
    "⟨ω⟩": "ω is the energy that a jump gave to the system. At equilibrium it is symmetric about the centre C.",
    "⟨(ω − C)³⟩": "How lopsided ω is about C.",
    "Relative volume": "The size of the confidence region, beside the spread of the record.",
    "Effective samples": "How many independent events would give the same precision.",
    "Tolerance": "How close the readings must be for the run to pass.",
    "Confidence": "Time-uniform means that it holds however often the record is looked at.",
}
