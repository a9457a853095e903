/* An observer that keeps a bicycle upright, written by hand. It has one slip, for own_c.py to find. */

#include <stdint.h>

typedef struct {
    int16_t x[2];   /* the estimate, Q14 */
    int16_t add[2]; /* F x, Q14, kept for the logger */
} observer;

static int16_t saturate(int32_t value)
{
    return (int16_t)(value > INT16_MAX ? INT16_MAX : value < INT16_MIN ? INT16_MIN : value);
}

static int16_t times(int16_t word, int16_t coefficient, int shift)
{
    return saturate(((int32_t)word * coefficient) >> shift);
}

void observer_reset(observer *o)
{
    o->x[0] = o->x[1] = 0;
}

/* Takes the lean in Q14, and gives the steering in Q11. */
int16_t observer_step(observer *o, int16_t lean)
{
    const int16_t steering = saturate((int32_t)times(o->x[0], -6196, 14) + times(o->x[1], -25823, 14));

    o->add[0] = saturate((int32_t)times(o->x[0], 31499, 15) + times(o->x[1], -3144, 15));
    o->add[1] = saturate((int32_t)times(o->x[0], -1908, 15) + times(o->x[1], 23836, 15));
    o->x[0] = saturate((int32_t)o->add[0] + times(lean, 433, 15));
    o->x[1] = saturate((int32_t)o->add[0] + times(lean, 3346, 15));
    return steering;
}
