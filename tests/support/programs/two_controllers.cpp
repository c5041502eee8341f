// Two controllers of different size and precision in one C++ file, and two workspaces on two threads.
#include <cstdio>
#include <memory>
#include <thread>
#include <vector>

#include "cart.h"
#include "other.h"

static void drive(double target, std::vector<double> *actions)
{
    const std::unique_ptr<cart_workspace> ws(new cart_workspace);
    cart_real state[CART_STATES] = {0, 0}, action[CART_ACTIONS], theta[CART_PARAMETERS];
    cart_init(ws.get());
    for (int step = 0; step < 3000; ++step) {
        const cart_real reference[] = {step % 50 < 25 ? target : -target, 0, 0};
        cart_get_parameters(ws.get(), theta);
        theta[CART_OFFSET_m] = 0.01 + 1e-6 * step;
        if (cart_update(ws.get(), theta) != CART_OK || cart_solve(ws.get(), state, reference, action) != CART_OPTIMAL) return;
        state[0] += 0.1 * state[1] + 0.005 * action[0];
        state[1] += 0.1 * action[0];
        actions->push_back(action[0]);
    }
}

int main()
{
    std::vector<double> solo[2], together[2];
    drive(1, &solo[0]);
    drive(2, &solo[1]);
    std::thread first(drive, 1, &together[0]), second(drive, 2, &together[1]);
    first.join();
    second.join();
    if (solo[0].size() != 3000 || solo[0] == solo[1] || solo[0] != together[0] || solo[1] != together[1]) return 1;

    static other_workspace ws;
    other_real state[OTHER_STATES] = {0}, action[OTHER_ACTIONS];
    if (other_init(&ws) != OTHER_OK || other_solve(&ws, state, nullptr, action) != OTHER_OPTIMAL) return 2;
    std::printf("%d %.9g\n", static_cast<int>(sizeof(other_real)), static_cast<double>(action[0]));
}
