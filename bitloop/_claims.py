"""A certificate in words, for the terminal, the header and the report."""

from bitloop.analysis._certificate import Certificate
from bitloop.blocks._digits import at_most


def claims(certificate: Certificate) -> list[str]:
    lines = [f"Overflow: {certificate.overflow}. {certificate.reason}"]
    proviso = "" if certificate.overflow == "proved" else " This holds only while no word overflows."
    if certificate._proof.saturating:
        proviso += " It holds only once every limit stops acting, which is not proved."
    if radius := certificate.radius:
        lines.append(
            f"With no reference, disturbance or noise, the length of y ends up and stays within "
            f"{at_most(radius.certified)}.{proviso}"
        )
        terms = (("disturbance", radius.per_disturbance), ("noise", radius.per_noise))
        if added := [f"{at_most(gain)} times the bound on the {name}" for name, gain in terms if gain is not None]:
            lines.append(f"To that, add {' and '.join(added)}.")
    for name, bound in certificate.error_bounds.items():
        if bound:
            lines.append(
                f"{name} never differs from the real-number controller by more than {at_most(bound.total)} "
                f"(rounding {at_most(bound.rounding)}, coefficients {at_most(bound.coefficient)})."
            )
    return lines


def guarantees(certificate: Certificate) -> list[str]:
    return [*claims(certificate), *(f"Condition: {each}" for each in certificate.conditions), *certificate.notes]
