// The yardstick for the kernel: CLOPE as its paper lays it out, with one hash table a cluster.
#include <cmath>
#include <cstdint>
#include <unordered_map>
#include <vector>

namespace {

struct Cluster {
    double n = 0, s = 0;
    std::unordered_map<uint32_t, int64_t> occ;

    double gain(const uint32_t *row, const uint32_t *end, double r) const {
        double width = occ.size();
        for (auto item = row; item != end; item++) width += !occ.count(*item);
        double before = n ? s * n / std::pow(occ.size(), r) : 0;
        return (s + (end - row)) * (n + 1) / std::pow(width, r) - before;
    }

    void change(const uint32_t *row, const uint32_t *end, int by) {
        n += by;
        s += by * (end - row);
        for (auto item = row; item != end; item++)
            if ((occ[*item] += by) == 0) occ.erase(*item);
    }
};

}  // namespace

// Rows must not be empty. Labels start at -1.
extern "C" void clope(const int64_t *offsets, const uint32_t *items, int64_t rows, double r,
                      int cap, int scans, int32_t *labels) {
    std::vector<Cluster> clusters;
    int occupied = 0;
    for (int scan = 0; scan < scans; scan++) {
        for (int64_t i = 0; i < rows; i++) {
            const uint32_t *row = items + offsets[i], *end = items + offsets[i + 1];
            int own = labels[i], best = own;
            double most = -INFINITY;
            if (own >= 0) {
                clusters[own].change(row, end, -1);
                most = clusters[own].gain(row, end, r);
            }
            for (int c = 0; c < (int)clusters.size(); c++) {
                if (c == own || !clusters[c].n) continue;
                double gain = clusters[c].gain(row, end, r);
                if (gain > most) most = gain, best = c;
            }
            if (occupied < cap && Cluster().gain(row, end, r) > most) {
                best = clusters.size();
                clusters.emplace_back();
                occupied++;
            }
            clusters[best].change(row, end, 1);
            occupied -= own >= 0 && !clusters[own].n;
            labels[i] = best;
        }
    }
}
