#include "words.h"

int count(const char *text);

const char *greeting(void) { return WORD_0; }
int letters(void) { return count(WORD_0); }
