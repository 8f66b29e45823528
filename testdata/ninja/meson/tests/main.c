#include <stdio.h>
#include "revision.h"

const char *greeting(void);
int letters(void);

int main(void) {
    printf("%s %s\n", greeting(), REVISION);
    return letters() != 5;
}
