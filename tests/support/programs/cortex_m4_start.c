/* The least start-up code for QEMU's mps2-an386: newlib's does the rest. */
extern void _start(void);

static void reset(void)
{
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; /* CPACR: switch the floating-point unit on */
    _start();
}

__attribute__((section(".vectors"), used)) static void (*const VECTORS[2])(void) = {(void (*)(void))0x20400000, reset};
