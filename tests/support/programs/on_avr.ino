// Gives a controller the queries of scenario.h. Prints the bits of each result, its status and the cycles it took, and
// at last the deepest stack.
#include "scenario.h"

extern char __heap_start;
const char UNTOUCHED = 0x5A;

Controller controller;

void setup()
{
    Serial.begin(2000000);
    for (char *byte = &__heap_start; byte < (char *)SP - 32; ++byte) *byte = UNTOUCHED;
    controller.begin();
    for (unsigned k = 0; k < sizeof QUERIES / sizeof *QUERIES; ++k) {
        float query[sizeof *QUERIES / sizeof(float)], result[RESULTS];
        memcpy_P(query, QUERIES[k], sizeof query);
        Serial.flush();
        const unsigned long started = micros();
        const int status = answer(controller, k, query, result);
        const unsigned long cycles = microsecondsToClockCycles(micros() - started);
        Serial.print(F("step "));
        Serial.print(controller.statusName(status));
        Serial.print(' ');
        Serial.print(cycles);
        for (int i = 0; i < RESULTS; ++i) {
            uint32_t bits;
            memcpy(&bits, result + i, sizeof bits);
            Serial.print(' ');
            Serial.print(bits);
        }
        Serial.println();
    }
    const char *deepest = &__heap_start;
    while (*deepest == UNTOUCHED) ++deepest;
    Serial.print(F("stack "));
    Serial.println(RAMEND + 1 - (unsigned)deepest);
}

void loop() {}
